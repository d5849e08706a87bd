"""BCSA arranged for a CPU. Each form here is tested against the definition that it stands for.

Tokens or streams lie on the last axis, so that vector units work across them. Small products are
loops, and `unfused` says which arrays XLA should store.
"""
