"""What the customers of a network go through: flows, waits, and whole times.

An *entry* is one way of joining a station, with the distribution that such a customer *finds*. The
*turn* of a waiting customer is the number of departures that it must see before it is served.
"""
