"""Simulate a network of many small independent parts, such as herds.

This is the next-reaction method (Gibson and Bruck 2000) with one clock for each part, and the
direct method within a part. A reaction, a trigger or a row of a schedule costs only the part that
it touches.
"""
