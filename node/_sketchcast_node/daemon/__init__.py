"""The asyncio shell around the state machines: links, REST and start-up."""
