* DC Thevenin equivalent, written by thevopt (format 1)
* Vk is port k's open-circuit voltage and senses its current. The Fk_j sum its drop.
.subckt ports in out
V0 in _m0 DC 0.1
E0 _m0 0 _s0 0 1
R0 _s0 0 1
F0_0 0 _s0 V0 1000.0
V1 out _m1 DC -2.0
E1 _m1 0 _s1 0 1
R1 _s1 0 1
F1_0 0 _s1 V0 -20000.0
F1_1 0 _s1 V1 2000.0000000000002
.ends ports
