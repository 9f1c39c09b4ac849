import { hash } from 'node:crypto'

/** The SHA-256 of a text in base64url, cut to `length` characters. Stores and other releases rely on its value. */
export const digestOf = (text: string, length?: number): string => hash('sha256', text, 'base64url').slice(0, length)
