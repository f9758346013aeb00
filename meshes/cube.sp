A cube of 1-ohm resistors, with no source and no ground
* Along an edge it has 7/12 ohm, across a face 3/4, and between opposite corners 5/6.
R1 c000 c100 1
R2 c010 c110 1
R3 c001 c101 1
R4 c011 c111 1
R5 c000 c010 1
R6 c100 c110 1
R7 c001 c011 1
R8 c101 c111 1
R9 c000 c001 1
R10 c100 c101 1
R11 c010 c011 1
R12 c110 c111 1
.end
