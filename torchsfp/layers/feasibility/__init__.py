"""Variants of CQ, for soft sets, level sets and monotone operators."""
