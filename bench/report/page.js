import { readFileSync, writeFileSync } from 'node:fs'
import { loadavg } from 'node:os'
import { chartOf } from './chart.js'
import { describeHardware } from './machine.js'
import { readTables, tableOf } from './table.js'

const PAGE = new URL('../README.md', import.meta.url)

export const LEAST_ROUNDS = 5

/** A scenario's table, and the conditions of its run. Throws if the scenario did not really repeat a measurement. */
export function sectionOf (rows, rounds) {
  const date = `Date: ${new Date().toISOString().slice(0, 10)}.`
  if (rows.every(({ exact }) => exact)) return `${tableOf(rows)}\n\nThe same in every run. ${date}`
  const thin = rows.find(({ samples }) => Object.values(samples).some((values) => values.length < rounds))
  if (thin) throw new Error(`"${thin.work}" was not measured in each of the ${rounds} rounds`)
  const load = `Load average: ${loadavg()[0].toFixed(1)}.`
  return `${tableOf(rows)}\n\nRounds: ${rounds}. CPU: ${describeHardware()}. ${date} ${load}`
}

/** Replaces what stands between `<!-- name -->` and `<!-- /name -->` for each of `sections`, and redraws the chart. */
export function writeSections (sections, file = PAGE) {
  let page = readFileSync(file, 'utf8')
  for (const [name, text] of Object.entries(sections)) {
    const section = new RegExp(`(<!-- ${name} -->).*?(<!-- /${name} -->)`, 's')
    if (!section.test(page)) throw new Error(`The benchmark page has no markers for "${name}"`)
    page = page.replace(section, (_, open, close) => `${open}\n\n${text}\n\n${close}`)
  }
  writeFileSync(file, page)
  // From the page and not from this run, so that a run of some scenarios keeps the bars of the others.
  writeFileSync(new URL('benchmarks.svg', file), chartOf(readTables(page)))
}
