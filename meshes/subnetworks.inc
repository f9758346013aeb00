* The two subnetworks of example-3-2.sp.
.subckt first p n
V1 s n 12
R1 s m 4
R2 m n 4
R3 m p 1
.ends

.subckt second p n
I1 n m 1
R1 m n 2
R2 m p 3
.ends
