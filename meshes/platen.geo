// A platen of 120 mm by 40 mm with a bore, in metres. It is heated along its left edge.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.12, 0.04};
Disk(2) = {0.04, 0.02, 0, 0.008};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Mesh.MeshSizeMax = 0.012;
Mesh.MeshSizeFromCurvature = 12;
Physical Curve("heater") = Curve In BoundingBox{-1e-4, -1, -1, 1e-4, 1, 1};
Physical Surface("platen") = {3};
