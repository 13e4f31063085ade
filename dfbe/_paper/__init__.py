"""The experiments behind ``dfbe paper``.

They redo L. Song, R. C. de Lamare, A. Hjørungnes and A. G. Burr, "Approximate ML Decision Feedback
Block Equalizer for Doubly Selective Fading Channels".
"""
