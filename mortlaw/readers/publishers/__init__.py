"""Publishers with a fixed layout. Each module recognises its files, and sets their controls."""
