"""What a link costs and loses: one model for the planner and the emulation."""

from testbed._channel.model import MAX_PLANNED_LOSS, Channel, channel_of

__all__ = ["MAX_PLANNED_LOSS", "Channel", "channel_of"]
