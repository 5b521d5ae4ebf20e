"""Fitted policies. They decide with numpy alone, and know nothing of how they were trained."""
