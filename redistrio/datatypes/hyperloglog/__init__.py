"""HyperLogLog: counting distinct elements in at most 12 kB, byte for byte as Redis does.

An element's hash picks one of 16,384 registers and gives a rank, which is 1 for half of all
elements, 2 for a quarter, and so on. Each register keeps the highest rank that it has seen.

    estimation   from elements to ranks, and from registers to a count
    encodings    registers of six bits each, or as runs while most of them are zero
    sketch       the string in the keyspace: a header, then one of those two
"""
