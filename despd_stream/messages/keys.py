"""The former home of `result_key`."""

from despd_stream.messages.published import result_key

__all__ = ["result_key"]
