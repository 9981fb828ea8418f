"""Tickets, and the limits of operators: who may enrol whom."""
