Bertsekas's Example 3.3: three subnetworks in a row, joined by two arcs
* Each is a source E behind 1 ohm, with 1 ohm more to each of its two pins.
* The arcs' currents solve [4 -1; -1 4] x = [9 - 2; 2 + 0], so they are 2 A and 1 A.
.subckt tee left right e=0
V1 s 0 {e}
R1 s m 1
R2 m left 1
R3 m right 1
.ends

X1 a1 b1 tee e=9
X2 a2 b2 tee e=2
X3 a3 b3 tee
Vx1 b1 a2 0
Vx2 b2 a3 0
.op
.end
