// The mesh of spheroid.toml, in millimetres:  gmsh -2 -format msh22 spheroid.geo
tumour = 2; host = 8; fine = 0.15; coarse = 0.9;

Point(1) = {0, 0, 0, 2*fine};
Point(2) = {tumour, 0, 0, fine};  Point(3) = {0, tumour, 0, fine};
Point(4) = {host, 0, 0, coarse};  Point(5) = {0, host, 0, coarse};

Line(1) = {1, 2};  Circle(2) = {2, 1, 3};  Line(3) = {3, 1};
Line(4) = {2, 4};  Circle(5) = {4, 1, 5};  Line(6) = {5, 3};
Curve Loop(1) = {1, 2, 3};      Plane Surface(1) = {1};
Curve Loop(2) = {4, 5, 6, -2};  Plane Surface(2) = {2};

Physical Surface("tumour", 1) = {1};
Physical Surface("host", 2) = {2};
Physical Curve("equator", 11) = {1, 4};
Physical Curve("outside", 12) = {5};
