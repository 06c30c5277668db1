"""Timings and memory, each as a ratio of whole processes run one after the other."""
