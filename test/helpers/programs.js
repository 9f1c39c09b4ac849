import { accessSync, constants } from 'node:fs'
import { delimiter, join } from 'node:path'

function isExecutable (path) {
  try {
    accessSync(path, constants.X_OK)
    return true
  } catch {
    return false
  }
}

/** Finds the first of `names` on PATH. Pass `skip` to the test: it says what to install, and is an error in CI. */
export function findProgram (names, debianPackage, otherFolders = []) {
  const folders = [...process.env.PATH.split(delimiter), '/usr/sbin', ...otherFolders]
  const path = [names].flat().flatMap((name) => folders.map((folder) => join(folder, name))).find(isExecutable)
  if (path !== undefined) return { path, skip: false }
  const skip = `needs ${[names].flat()[0]} (Debian: apt-get install ${debianPackage})`
  if (process.env.CI) throw new Error(skip)
  return { path, skip }
}
