// [0, 1] in 20 elements that shrink to 0.001 at x = 1: for an actuator or a layer at the right end.
Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0};
Line(1) = {1, 2};
Transfinite Curve{1} = 21 Using Progression 1 / 1.335;
Physical Curve("domain") = {1};
