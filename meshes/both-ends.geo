// [0, 1] in 24 elements that grow from 0.002 at both ends: for data that miss the boundary values.
Point(1) = {0, 0, 0};
Point(2) = {0.5, 0, 0};
Point(3) = {1, 0, 0};
Line(1) = {1, 2};
Line(2) = {3, 2};
Transfinite Curve{1, 2} = 13 Using Progression 1.5;
Physical Curve("domain") = {1, 2};
