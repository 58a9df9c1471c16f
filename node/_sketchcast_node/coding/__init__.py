"""The field, the frame layout, the sketch and its decoders, and the network code."""
