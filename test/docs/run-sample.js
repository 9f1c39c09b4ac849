// Runs the samples of a page in docs/ as they are written there.
import { readFileSync } from 'node:fs'

const IMPORT = /^import (.*) from '(.*)'$/gm
const DECLARATION = /^(?:const|(?:async )?function(?: \*)?) (\w+)/gm

const AsyncFunction = (async () => {}).constructor

/** The source of each sample in `language` under a heading. */
export function samplesUnder (page, heading, language = 'js') {
  const text = readFileSync(new URL(`../../docs/${page}`, import.meta.url), 'utf8')
  const section = text.split(/^##? /m).find((part) => part.startsWith(`${heading}\n`))
  return [...section.matchAll(new RegExp(`^\`{3}${language}\n(.*?)^\`{3}`, 'gms'))].map(([, source]) => source)
}

/** Its function runs the `nth` sample under a heading, with `given` as its free names, and gives what it declares. */
export const sampleRunner = (page) => async (heading, nth, given = {}) => {
  const source = samplesUnder(page, heading)[nth]
  const body = source.replace(IMPORT, (_, names, from) =>
    `const ${names.startsWith('{') ? names : `{ default: ${names} }`} = await load('${from}')`
  )
  const declared = [...source.matchAll(DECLARATION)].map(([, name]) => name)
  const scope = { load: (name) => import(name), ...given }
  return new AsyncFunction(...Object.keys(scope), `${body}\nreturn { ${declared} }`)(...Object.values(scope))
}
