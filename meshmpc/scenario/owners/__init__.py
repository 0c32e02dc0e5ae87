"""Networks with several owners: one owner's file, and the splitting of a whole one."""
