\ Coût
Minimize
 cost: Zürich + 2.5 y + [ 2 z ^ 2 ] / 2 + 7
Subject To
 need: Zürich + y >= 4
 lim: 0.5 <= y <= 9
 café: 2 z = 1
Bounds
 Zürich <= 2.5
 z free
End
