"""The former name of `producer.py`."""

from despd_stream.service.kafka.producer import open_producer

open_sender = open_producer
