"""A small reaction, and a round trip on variations of it."""

import warnings

import openpyxl
import pytest

import almab

FACTORS = "factor,type,low,high,options\ntemp,real,40,120,\ntime,real,1,24,\nsolvent,choice,,,water | ethanol\n"
RESULTS = """temp,time,solvent,yield
50,4,water,21.5
100,12,ethanol,63.0
50,20,ethanol,38.2
100,2,water,30.4
100,18,water,47.9
50,9,water,26.0
100,22,ethanol,58.8
50,1,ethanol,12.3
"""


class Lab:
    factors, results = FACTORS, RESULTS
    header, *runs = [[float(c) if c[0].isdigit() else c for c in line.split(",")] for line in RESULTS.split()]
    yields = [run[-1] for run in runs]

    def __init__(self, folder):
        self.folder, self.warnings = folder, []

    def file(self, name, content):
        """From text, bytes, an openpyxl workbook, or {title: rows}."""
        path = self.folder / name
        content = self.workbook(content) if isinstance(content, dict) else content
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    @staticmethod
    def workbook(sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        return book

    def plan(self, results=RESULTS, factors=FACTORS, **options):
        factors = self.file("factors.csv", factors) if isinstance(factors, str | bytes) else factors
        if not hasattr(results, "suffix"):
            results = self.file("results.csv" if isinstance(results, str | bytes) else "results.xlsx", results)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            plan = almab.next_runs(factors, results, **{"response": "yield", "count": 1} | options)
        self.warnings = [str(each.message) for each in caught]
        return plan

    def warned(self, text):
        return any(text in each for each in self.warnings)


@pytest.fixture
def lab(tmp_path):
    return Lab(tmp_path)
