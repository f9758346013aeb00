function mpc = demo
% Coût
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
 1 3 0 0 0 0 1 1 0 220 1 1.1 0.9;
 2 1 50e3 10 0 0 2 1 0 220 1 1.1 0.9;
];
mpc.gen = [1 0 0 90 -90 1 100 1 200 0];
mpc.branch = [1 2 0 0.05 0 150 0 0 0 0 1 -30 30];
mpc.gencost = [2 0 0 3 0.01 10.5 0];
mpc.bus_name = {'Zürich'; 'Genève'};
mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;
