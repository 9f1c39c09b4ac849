// Builds the releases from git's history into .cache/, for the tests that run them beside today's.
import { execFileSync, spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { root } from './project.js'

export const RELEASED_COMMITS = {
  0.1: '82669316f13785d532f22b2ef417f73297db309d',
  0.2: '0ec99793ee718308f489697a6d64b981ceb25755'
}

/**
 * Gives the folder with the commit's package.json, its sources, and their output in dist/. Dependencies come from this
 * checkout. Gives `undefined` if the checkout lacks the commit, as a shallow clone or an archive does.
 */
export async function buildRelease (commit) {
  const releasedRoot = join(root, '.cache', `released-${commit.slice(0, 7)}`)
  if (existsSync(releasedRoot)) return releasedRoot
  if (spawnSync('git', ['cat-file', '-e', commit], { cwd: root }).status !== 0) return undefined

  // Test files run side by side, so each builds in a folder of its own, and the first to finish wins.
  mkdirSync(dirname(releasedRoot), { recursive: true })
  const folder = mkdtempSync(`${releasedRoot}-`)
  try {
    execFileSync(
      'git',
      ['archive', '--output', join(folder, 'source.tar'), commit, 'package.json', 'tsconfig.json', 'lib', 'types'],
      { cwd: root }
    )
    execFileSync('tar', ['-xf', 'source.tar'], { cwd: folder })
    const entryPoints = readdirSync(folder, { recursive: true }).filter((file) => file.endsWith('.ts'))
    const { build } = await import('esbuild')
    await build({ absWorkingDir: folder, entryPoints, outbase: '.', outdir: 'dist', format: 'esm', target: 'es2023' })
    // Within a package, its own name means that package.
    writeFileSync(
      join(folder, 'load.js'), "export const load = (subpath = '') => import('fastify-ws-auth' + subpath)\n"
    )
    renameSync(folder, releasedRoot)
  } catch (error) {
    if (!existsSync(releasedRoot)) throw error
  } finally {
    rmSync(folder, { recursive: true, force: true })
  }
  return releasedRoot
}
