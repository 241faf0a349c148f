"""SDP files. `choice` picks the reader, and `cones` turns other cones into PSD blocks."""
