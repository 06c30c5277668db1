// The mesh of artery.toml, in millimetres:  gmsh -2 -format msh22 artery.geo
inner = 2; outer = 2.6;

Point(1) = {0, 0, 0};
Point(2) = {inner, 0, 0};  Point(3) = {0, inner, 0};  Point(4) = {-inner, 0, 0};
Point(5) = {outer, 0, 0};  Point(6) = {0, outer, 0};  Point(7) = {-outer, 0, 0};

Circle(1) = {2, 1, 3};  Circle(2) = {3, 1, 4};  Circle(3) = {5, 1, 6};  Circle(4) = {6, 1, 7};
Line(5) = {2, 5};  Line(6) = {4, 7};
Curve Loop(1) = {5, 3, 4, -6, -2, -1};  Plane Surface(1) = {1};
Transfinite Curve{1, 2, 3, 4} = 21;  Transfinite Curve{5, 6} = 5;
Transfinite Surface{1} = {2, 5, 7, 4};

Physical Surface("wall", 1) = {1};
Physical Curve("lumen", 11) = {1, 2};
Physical Curve("back", 12) = {5};
Physical Curve("seam", 13) = {6};
