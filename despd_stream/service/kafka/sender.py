"""The former name of `producer.py`."""

from despd_stream.service.kafka.producer import open_sender as open_sender
