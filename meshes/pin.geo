// A round pin along x. It is heated through its base.
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 1, 0, 0, 0.25};
Mesh.MeshSizeMin = 0.2;
Mesh.MeshSizeMax = 0.25;
Physical Surface("side") = {1};
Physical Surface("tip") = {2};
Physical Surface("base") = {3};
Physical Volume("pin") = {1};
