"""What a link costs and loses: one model for the planner and the emulation."""
