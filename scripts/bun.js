import { existsSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { root } from './project.js'

const builds = join(root, 'node_modules', '@oven')

/**
 * The binary of the npm package `bun`, if it has one for this platform.
 * Without its install script, it stays where npm put it.
 */
export const packagedBun = (existsSync(builds) ? readdirSync(builds).sort() : [])
  .flatMap((build) => ['bun', 'bun.exe'].map((name) => join(builds, build, 'bin', name)))
  .find((path) => existsSync(path))
