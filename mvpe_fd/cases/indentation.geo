// The mesh of indentation.toml, in metres:  gmsh -2 -format msh22 indentation.geo
width = 0.02; fat = 0.006; top = 0.008; strip = 0.003;
fine = 0.00025; coarse = 0.001;

Point(1) = {0, 0, 0, 2*fine};       Point(2) = {width, 0, 0, coarse};
Point(3) = {width, fat, 0, coarse}; Point(4) = {width, top, 0, coarse};
Point(5) = {strip, top, 0, fine};   Point(6) = {0, top, 0, fine};
Point(7) = {0, fat, 0, fine};

Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5};
Line(5) = {5, 6}; Line(6) = {6, 7}; Line(7) = {7, 1}; Line(8) = {7, 3};
Curve Loop(1) = {1, 2, -8, 7};    Plane Surface(1) = {1};
Curve Loop(2) = {8, 3, 4, 5, 6};  Plane Surface(2) = {2};

Physical Surface("fat", 1) = {1};
Physical Surface("dermis", 2) = {2};
Physical Curve("base", 11) = {1};
Physical Curve("far", 12) = {2, 3};
Physical Curve("surface", 13) = {4};
Physical Curve("strip", 14) = {5};
Physical Curve("axis", 15) = {6, 7};
