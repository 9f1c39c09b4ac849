import { linesOf } from './rows.js'

/** A Markdown table, padded to read well in a terminal too. Empty columns are left out. */
export function markdownTable (lines) {
  const columns = Object.keys(lines[0]).filter((column) => lines.some((line) => line[column] !== ''))
  const widths = columns.map((column) => Math.max(column.length, ...lines.map((line) => line[column].length)))
  return [
    columns,
    widths.map((width) => '-'.repeat(width)),
    ...lines.map((line) => columns.map((column) => line[column]))
  ]
    .map((cells) => `| ${cells.map((cell, nth) => cell.padEnd(widths[nth])).join(' | ')} |`)
    .join('\n')
}

export const tableOf = (rows) => markdownTable(rows.flatMap(linesOf))

const numberOf = (text) => Number.parseFloat(text.replaceAll(',', ''))

/** Reads every table of results in `page` back, as `{ [work]: [{ contender, label, value, low, high }] }`. */
export function readTables (page) {
  const works = {}
  let bars
  for (const line of page.split('\n')) {
    const [, work, contender, label, range = ''] = line.split('|').map((cell) => cell.trim())
    if (!/^[\d,.]+–[\d,.]+$/.test(range)) continue
    if (work !== '') bars = works[work] = []
    const [low, high] = range.split('–').map(numberOf)
    bars.push({ contender, label, value: numberOf(label), low, high })
  }
  return works
}
