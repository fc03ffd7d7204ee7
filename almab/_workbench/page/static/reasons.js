// Why each run was chosen and what was predicted for it, as columns of the grid.

const WHY = "why chosen";
const BEFORE_PREDICTION = "; expect "; // within a cell of that column, as reasons.py writes it

/**
 * A sheet with each prediction in a column of its own, before the rest of the run's reason. The reasons are in the
 * sheet if it has a column for them, and otherwise beside it. A column without a number cannot be edited.
 */
function withReasons(sheet) {
  const own = sheet.columns.find((column) => column.role === "reason");
  const reasonAt = (texts, down) => (own ? texts.at(-1) : (sheet.reasons?.[sheet.headerRow + 1 + down] ?? ""));
  const reasons = sheet.rows.map((texts, down) => reasonAt(texts, down).split(BEFORE_PREDICTION));
  if (!reasons.some(([purpose]) => purpose)) return sheet;
  const columns = sheet.columns.filter((column) => column !== own);
  const responses = [...new Set(columns.map((column) => column.response).filter(Boolean))];
  const rows = sheet.rows.map((texts, down) => {
    const [purpose, predictions = ""] = reasons[down];
    return [...texts.slice(0, columns.length), ...predictionsOf(responses, predictions), purpose];
  });
  const help = "The prediction when the run was suggested, and the interval that should hold 19 of 20 readings";
  for (const name of responses) {
    columns.push({ header: responses.length > 1 ? `predicted ${name}` : "predicted", role: "prediction", help });
  }
  columns.push(own ?? { header: WHY, role: "reason" });
  return { ...sheet, columns, rows };
}

/** Each response's part of "yield 80 (67 to 92), cost 4 (3 to 5)", or "" if it has none. */
function predictionsOf(responses, text) {
  const parts = new Map();
  let rest = `, ${text}`;
  // The longest name comes first, since "yield" is also the start of "yield at 24 h".
  for (const name of [...responses].sort((a, b) => b.length - a.length)) {
    const [, fromHere = ""] = rest.split(`, ${name} `);
    parts.set(name, fromHere.split(",")[0]);
    rest = rest.replace(`, ${name} `, ",");
  }
  return responses.map((name) => parts.get(name));
}
