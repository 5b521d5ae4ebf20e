"""The compiled parts of the search.

Features are integer codes, and cut c sends the codes up to c to the left. Rewards, shape (arms, n), are
non-negative integers, so every sum is exact and a set of rows is never worth more than a superset.

A stump that gives arm a to the left and arm b to the right is worth total(b) + prefix(a - b). So each pair
of arms needs only the largest and the smallest prefix sum of one series, its gains. Pairs have a > b, and
come in the order (1, 0), (2, 0), (2, 1), (3, 0) and so on.
"""
