"""Everything that one daemon needs. Private: it may change in any release."""
