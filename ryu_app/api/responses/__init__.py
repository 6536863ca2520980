"""The shapes of the answers, for the OpenAPI document. The tests hold real answers to them."""
