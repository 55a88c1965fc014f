"""The parts of SMC samplers, which reach a target through intermediate ones. Internal."""
