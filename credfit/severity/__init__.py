"""The severity models, whose response is the average size of a row's claims."""
