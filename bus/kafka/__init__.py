"""Kafka, through aiokafka's connection and protocol classes.

Its consumer is made for reading forwards: it fetches ahead, so a seek waits behind its long poll, and it retries
connection faults in silence. Followers read backwards too, and must name a broker that is down. Its producer lets a
metadata request create topics. So this package speaks the few requests that it needs by itself.
"""
