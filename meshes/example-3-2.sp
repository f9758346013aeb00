Bertsekas's Example 3.2: two subnetworks that meet at the nodes a and 0
* The first is 6 V behind 3 ohms and the second 2 V behind 5 ohms, so 0.5 A flows in Vx.
.include subnetworks.inc
X1 a 0 first
X2 a2 0 second
Vx a a2 0
.op
.end
