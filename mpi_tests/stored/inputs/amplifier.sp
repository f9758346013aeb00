A two-port with a controlled source, whose resistance matrix is not symmetric
* At the ports in and out it is [[1k, 0], [-gm * 1k * 2k, 2k]] ohms.
.param gm=10m
Iin 0 in 100u
Rin in 0 1k
G1 out 0 in 0 {gm}
Rout out 0 2k
.op
.end
