"""Spreadsheets in and out. Only a study's public methods are used."""
