"""The state-space model behind the recommended forecast and model error."""
