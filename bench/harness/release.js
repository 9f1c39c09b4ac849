import { cpSync } from 'node:fs'
import { basename, join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { buildRelease, RELEASED_COMMITS } from '../../scripts/released.js'

/** Builds a release, and gives a function that turns one of our contenders into the same server on that release. */
export async function prepareRelease (version) {
  if (!Object.hasOwn(RELEASED_COMMITS, version)) {
    throw new Error(`--beside takes a release: ${Object.keys(RELEASED_COMMITS).join(' or ')}.`)
  }
  const root = await buildRelease(RELEASED_COMMITS[version])
  if (root === undefined) throw new Error(`This checkout lacks the commit of ${version}. Fetch the whole history.`)

  // Within a package, its own name means that package. So today's servers import the release, once they lie in it.
  for (const folder of ['servers', 'harness']) {
    cpSync(new URL(`../${folder}`, import.meta.url), join(root, 'bench', folder), { recursive: true })
  }
  return (contender) => ({
    ...contender,
    name: `release ${version}`,
    file: pathToFileURL(join(root, 'bench/servers', basename(contender.file.pathname))),
    profiled: false
  })
}
