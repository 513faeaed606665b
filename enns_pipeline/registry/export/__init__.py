"""Export of a stored model, with its preprocessing, as an ONNX graph."""
