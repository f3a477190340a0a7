"""A queueing network, as nodes that send each other messages.

A *node* is a station or a source. It knows only its *own* coordinates. It has *moves*, each with a
rate and perhaps a *message*, and it has *answers* to messages. The *wiring* makes a chain of them.

A *discipline* says who is served at a station. A customer who has finished but cannot go on is
*held*, and waits in the *line* of the next station. The *tag* marks one customer who is followed.
"""
