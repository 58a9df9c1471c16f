"""What both daemons share as web servers: the token, TLS, errors and the OpenAPI document."""
