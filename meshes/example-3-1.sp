Bertsekas's Example 3.1: a bridge, seen from the arc between a and b
* With that arc removed: 2 V behind 10/3 ohms, and a short-circuit current of 0.6 A.
V1 top 0 12
R1 top a 3
R2 a 0 6
R3 top b {8/3}
R4 b 0 {8/3}
.op
.end
