import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { expect } from 'chai'
import { Linter } from 'eslint'
import ts from 'typescript-eslint'
import { layers } from '../../scripts/layers.js'
import { privateFields } from '../../scripts/private-fields.js'

/** Writes a small project, and lints the first of its files. */
function complaints(files) {
  const cwd = mkdtempSync(join(tmpdir(), 'herdless-layers-'))
  try {
    for (const [path, text] of Object.entries(files)) {
      mkdirSync(dirname(join(cwd, path)), { recursive: true })
      writeFileSync(join(cwd, path), text)
    }
    const [[path, text]] = Object.entries(files)
    const config = {
      files: ['**/*.ts'],
      languageOptions: { parser: ts.parser },
      plugins: { herdless: { rules: { layers } } },
      rules: { 'herdless/layers': 'error' },
    }
    return new Linter({ cwd }).verify(text, config, join(cwd, path)).map(({ message }) => message)
  } finally {
    rmSync(cwd, { recursive: true })
  }
}

describe('the lint rule for layers', () => {
  it('accepts an import from a lower layer', () => {
    const files = { 'src/engine/a.ts': "import '../time/b.js'", 'src/time/b.ts': '' }
    expect(complaints(files)).to.eql([])
  })

  it('refuses even a type import from a higher layer or a neighbour', () => {
    const files = {
      'src/http/a.ts': "import type { B } from '../engine/b.js'\nexport * from '../flight/c.js'",
      'src/engine/b.ts': '',
      'src/flight/c.ts': '',
    }
    expect(complaints(files)).to.eql([
      'src/http may not import from src/engine, which is not below it.',
      'src/http may not import from src/flight, which is not below it.',
    ])
  })

  it('refuses a cycle inside one folder', () => {
    const files = {
      'src/time/a.ts': "import './b.js'",
      'src/time/b.ts': "import './c.js'",
      'src/time/c.ts': "import type { A } from './a.js'",
    }
    expect(complaints(files)).to.eql([
      'This import makes a cycle: src/time/b.ts > src/time/c.ts > src/time/a.ts.',
    ])
  })

  it('refuses a folder that has no layer', () => {
    expect(complaints({ 'src/new/a.ts': '' })[0]).to.include('in no layer')
  })
})

describe('the lint rule for private fields', () => {
  const rules = { 'no-restricted-syntax': ['error', ...privateFields] }
  const count = (text) => new Linter().verify(text, { rules }).length

  it('refuses each way to reach one', () => {
    const ways = [
      'res._header',
      "res['_header']",
      'const { _header: head } = res',
      "'_header' in res",
      "Reflect.get(res, '_header')",
      "hiddenField(res, 'kOutHeaders')",
    ]
    expect(ways.map(count)).to.eql(ways.map(() => 1))
  })

  it("accepts a stream's own methods, and text that begins with an underscore", () => {
    expect(count("class A extends Readable { _read() {} }; const names = ['_ga']")).to.equal(0)
  })
})
