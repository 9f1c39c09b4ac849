// The Markdown pages that the tests check, as paths from the project's root.
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { root } from '../../scripts/project.js'

/** The pages that the README's index must list. */
export const indexedPages = ['docs', 'docs/design', 'bench'].flatMap((folder) => readdirSync(join(root, folder))
  .filter((name) => name.endsWith('.md'))
  .map((name) => `${folder}/${name}`))

export const allPages = ['README.md', 'examples/README.md', ...indexedPages]
