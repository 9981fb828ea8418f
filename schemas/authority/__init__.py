"""What only the authority and its operators exchange: commands, receipts, events and the journal."""
