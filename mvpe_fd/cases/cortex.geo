// The mesh of cortex.toml, in millimetres:  gmsh -2 -format msh22 cortex.geo
hole = 6; core = 19; outer = 20;

Point(1) = {0, 0, 0};
radii[] = {hole, core, outer};
For i In {0:2}
  r = radii[i]; n = 10 * (i + 1);
  Point(n) = {r, 0, 0};  Point(n + 1) = {0, r, 0};  Point(n + 2) = {-r, 0, 0};
  Circle(n) = {n, 1, n + 1};  Circle(n + 1) = {n + 1, 1, n + 2};
  Transfinite Curve{n, n + 1} = 49;
EndFor

Line(1) = {20, 10};  Line(2) = {22, 12};  Line(3) = {20, 30};  Line(4) = {22, 32};
Transfinite Curve{1, 2} = 7 Using Progression 1.45;  Transfinite Curve{3, 4} = 3;
Curve Loop(1) = {-1, 20, 21, 2, -11, -10};  Plane Surface(1) = {1};
Curve Loop(2) = {3, 30, 31, -4, -21, -20};  Plane Surface(2) = {2};
Transfinite Surface{1} = {10, 20, 22, 12} Alternate;
Transfinite Surface{2} = {20, 30, 32, 22} Alternate;

Physical Surface("core", 1) = {1};
Physical Surface("cortex", 2) = {2};
Physical Curve("ventricle", 11) = {10, 11};
Physical Curve("midline", 12) = {1, 2, 3, 4};
Physical Curve("surface", 13) = {30, 31};
