import type { IssuerOptions } from '../../types/issuers.js'
import type { PresetOverrides } from '../../types/providers.js'
import { expectKeys, expectOption, isListOf, isName, isPlainObject, isRecord } from '../support/expect.js'
import { parseHttpUrl } from './fetch-json.js'
import { readNames, TUNING_FIELDS } from './settings.js'

/** What a template literal makes of an unset variable. */
const UNSET = /(^|[/.])(undefined|null)([/.:]|$)/

/** A preset's argument. Each reader stops the boot unless the option has its shape. */
export class PresetArgument<Options extends PresetOverrides> {
  readonly #preset: string
  readonly #options: Options

  constructor (preset: string, options: Options, own: ReadonlyArray<keyof Options & string>) {
    this.#preset = preset
    this.#options = options
    expectKeys(options, preset, [...own, ...TUNING_FIELDS])
    for (const [name, value] of Object.entries(options)) {
      // An unset environment variable must not switch off the check that it was meant for.
      this.expect(value !== undefined && value !== null, name, `not be ${String(value)}; give it a value or leave it out`)
    }
  }

  expect (holds: unknown, name: string, mend: string): void {
    expectOption(holds, `${this.#preset}.${name}`, mend)
  }

  names (name: keyof Options & string): string[] {
    return readNames(this.#options[name], `${this.#preset}.${name}`)
  }

  optionalNames (name: keyof Options & string): string[] | undefined {
    return this.#options[name] === undefined ? undefined : this.names(name)
  }

  text (name: keyof Options & string, shape: RegExp, description: string): string {
    const value = this.#options[name]
    this.expect(typeof value === 'string' && shape.test(value) && !UNSET.test(value), name, `be ${description}`)
    return value as string
  }

  flag (name: keyof Options & string): boolean {
    const value: unknown = this.#options[name] ?? false
    this.expect(typeof value === 'boolean', name, 'be true or false')
    return value === true
  }

  /** With no trailing slash. */
  url (name: keyof Options & string): string {
    const value = this.text(name, /^https?:\/\/[^\s?#]+$/, 'an absolute URL with no query')
    this.expect(parseHttpUrl(value), name, 'be an absolute URL with no user name or password')
    return value.replace(/\/$/, '')
  }

  /** The https origin of a host, which dashboards show with and without the scheme. */
  origin (name: keyof Options & string): string {
    const value = this.text(name, /^(https:\/\/)?[a-z\d-]+(\.[a-z\d-]+)+\/?$/i, 'a host name such as login.example.com')
    return `https://${value.toLowerCase().replace(/^https:\/\/|\/$/g, '')}`
  }

  /** The preset's entry, with the caller's overrides on top. */
  entry (preset: IssuerOptions): IssuerOptions {
    const { claims = {}, match = {}, requiredClaims = [], discoveryUrl } = this.#options
    this.expect(isRecord(claims), 'claims', 'be an object')
    this.expect(isPlainObject(match), 'match', 'be a plain object')
    this.expect(isListOf(requiredClaims, isName), 'requiredClaims', 'be an array of names')

    const { jwksUri, ...withoutKeys } = preset
    const given = TUNING_FIELDS.filter((field) => this.#options[field] !== undefined)
    return {
      ...(discoveryUrl === undefined ? preset : withoutKeys),
      ...Object.fromEntries(given.map((field) => [field, this.#options[field]])),
      claims: { ...preset.claims, ...claims },
      match: { ...preset.match, ...match },
      requiredClaims: [...preset.requiredClaims ?? [], ...requiredClaims]
    }
  }
}

/** The value at a path of own properties. */
export function at (value: unknown, ...path: string[]): unknown {
  return path.reduce((parent, key) => isRecord(parent) && Object.hasOwn(parent, key) ? parent[key] : undefined, value)
}
