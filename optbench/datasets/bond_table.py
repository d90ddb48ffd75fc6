"""Validation of a file's own bond table, and the total charge that follows from it.

A table is set aside if it has an impossible valence, an aromatic bond outside a ring, or open
valences where the atoms leave no room for a hydrogen. So are the radicals that Open Babel writes
for an anion or a missed bond, unless no closed shell fits or a multiplicity above 1 is given.

A table without formal charges does not state a charge of 0. But if it is complete as a neutral
molecule, another charge must come with a multiplicity or give a usual ion.
"""

from __future__ import annotations

import numpy as np
from rdkit import Chem

from optbench.chem import bond_orders, ions
from optbench.chem.bond_orders import LewisStructure, NoBondOrders
from optbench.chem.shape import Shape
from optbench.datasets.file_record import FileRecord, ReadingState
from optbench.datasets.state import NEUTRAL, Claim, agreed, or_flag
from optbench.errors import RecordError

TABLE = "its bond table"
_OPEN_AROMATIC = Chem.MolFromSmarts("*:;!@*")
_NO_ORDER = Chem.MolFromSmarts("*!-;!=;!#;!:[#1,#5,#6,#7,#8,#9,#15,#16]")


class BondTable:
    """A record's bond table, checked against its geometry.

    If the table is valid, `structure` holds it. If not, `fault` says why. Both are None for a
    record without a table. `spin` is the multiplicity that the record or the flag states.
    """

    def __init__(
        self, record: FileRecord, shape: Shape, reading: ReadingState, spin: Claim | None
    ) -> None:
        self._record, self._shape, self._reading, self._spin = record, shape, reading, spin
        self._open_shell = spin is not None and spin.value > 1
        self.structure: LewisStructure | None = None
        self.fault: str | None = None
        self._fallback: LewisStructure | None = None  # suspect, and used if nothing better is found
        self._incomplete: LewisStructure | None = None  # valid, except that it has open valences
        if record.mol is not None:
            try:
                self.structure = self._validated(record.mol)
            except NoBondOrders as error:
                self.fault = str(error)

    def _validated(self, mol: Chem.Mol) -> LewisStructure:
        """Return the table as a structure, or raise `NoBondOrders` with its fault."""
        mol = Chem.Mol(mol)
        Chem.FastFindRings(mol)
        if mol.HasSubstructMatch(_OPEN_AROMATIC):
            raise NoBondOrders("it has an aromatic bond (bond type 4) outside a ring")
        if mol.HasSubstructMatch(_NO_ORDER) and any(
            bond.HasQuery() or bond.GetBondType() == Chem.BondType.UNSPECIFIED
            for bond in mol.GetBonds()
        ):
            raise NoBondOrders("it has a bond with no definite order")
        structure = LewisStructure(bond_orders.sanitized(mol))
        if missing := _missing_hydrogens(structure):
            self._incomplete = structure
            raise NoBondOrders(f"its bonds and charges leave {missing} of its valences open")
        if self._record.charges_unmarked and ions.charge_penalty(structure) is None:
            self._fallback = structure
            raise NoBondOrders("its bonds imply unusual charges")
        # Open Babel makes a radical of each valence that it could not fill, and of each anion.
        converted = self._record.from_open_babel and (structure.numbers > 1).sum() > 2
        if converted and structure.unpaired and not (self._open_shell or self._record.singlets):
            self._fallback = structure
            raise NoBondOrders("Open Babel wrote radicals for the bonds or charges that it missed")
        return structure

    def resolve_charge(self, stated: Claim | None, has_smiles: bool) -> Claim:
        """Return the total charge, given the one that the record's fields or its SMILES state.

        This may discard the table, or restore one that was in doubt, so read `structure` and
        `fault` afterwards.
        """
        record, table = self._record, self.structure
        if table and table.charge and not record.charges_unmarked:
            stated = agreed("charges", [stated, Claim(TABLE, table.charge)])
        hint = self._hint()
        if not stated and hint and hint.value and self._geometry_supports(hint.value):
            stated = hint
        elif not stated and hint and not hint.value and table and table.charge:
            stated = hint if self._is_plainly_neutral() else None
        charge = or_flag(stated, "charge", record, self._reading)
        if table and charge and charge.value != table.charge:
            charge = self._resolve_conflict(charge, table)
        if charge and charge.origin == "--charge":
            self._reading.used.add("charge")
        if not (table or has_smiles):
            charge = self._charge_from_geometry(charge, hint)
        elif table and not charge:
            charge = Claim(TABLE, table.charge)
            self._note_inferred(table.charge)
        charge = charge or NEUTRAL
        if hint and hint.value != charge.value:
            self._reading.count("state-overruled", record, case="atoms", unused=hint, used=charge)
        return charge

    def _hint(self) -> Claim | None:
        """Return a charge from an unreliable source, for use if the geometry supports it."""
        if self._record.charge_hint:
            return Claim(*self._record.charge_hint)
        if self.fault and not self._record.charges_unmarked:
            net = Chem.GetFormalCharge(self._record.mol)
            return Claim(TABLE, net) if net else None
        return None

    def _geometry_supports(self, charge: int) -> bool:
        if self._open_shell or (self.structure and self.structure.charge == charge):
            return True
        return ions.closed_shell(self._shape, charge) is not None

    def _is_plainly_neutral(self) -> bool:
        neutral = ions.closed_shell(self._shape, 0)
        return neutral is not None and ions.charge_penalty(neutral) == 0

    def _resolve_conflict(self, charge: Claim, table: LewisStructure) -> Claim:
        """Choose between a stated charge and the different charge of a valid table."""
        other = None if table.unpaired else ions.closed_shell(self._shape, charge.value)
        if self._spin or (other and ions.charge_penalty(other) is not None):
            self.structure = None
            self.fault = f"it is that of a molecule of charge {table.charge}, and {charge}"
            return charge
        kind = "a radical" if table.unpaired else "a closed shell"
        told = f"{charge}, and {TABLE} is complete as {kind} of charge {table.charge}"
        if charge.origin != "--charge":
            raise RecordError(f"its charges disagree: {told}; for an ion, state `multiplicity` too")
        values = {"value": charge.value, "conflict": told}
        self._reading.count("state-overruled", self._record, case="table", **values)
        return Claim(TABLE, table.charge)

    def _charge_from_geometry(self, charge: Claim | None, hint: Claim | None) -> Claim | None:
        """Return the charge of a record with no valid table or SMILES. Refuse missing hydrogens."""
        record, shape = self._record, self._shape
        if self._incomplete and not self._open_valences_explained(self._incomplete, charge):
            raise self._missing_hydrogens_error(self._incomplete)
        if shape.overlap():
            return charge or hint
        if not self._fallback or record.charges_unmarked:
            shape.check_hydrogens(spare=1 if self._spin else 0)
        if self._open_shell or not (self.fault or record.charges_unmarked):
            return charge or hint
        if charge is None and (likeliest := ions.likeliest_charge(shape)) is not None:
            self._note_inferred(likeliest)
            return Claim("its shape", likeliest)
        if (charge or self._fallback) and ions.closed_shell(shape, (charge or NEUTRAL).value):
            return charge
        if self._incomplete:
            raise self._missing_hydrogens_error(self._incomplete)
        if not self._spin and (record.charges_unmarked or not self._fallback):
            shape.check_each_atom()
        if self._fallback and (charge is None or charge.value == self._fallback.charge):
            self.structure, self.fault = self._fallback, None
            if charge is None and record.charges_unmarked:
                self._note_inferred(self._fallback.charge)
            return charge or Claim(TABLE, self._fallback.charge)
        return charge or hint

    def _open_valences_explained(self, incomplete: LewisStructure, charge: Claim | None) -> bool:
        """Return whether open valences may be radicals or anions, and not missing hydrogens."""
        shape, missing, atoms = self._shape, _missing_hydrogens(incomplete), _open_atoms(incomplete)
        unpaired = self._spin.value - 1 if self._spin else 0
        anions = incomplete.charge - charge.value if charge else 0
        if charge and charge.origin == "--charge" and self._open_cations(incomplete):
            anions = 0  # the flag does not undo a charge that the file marks
        return (
            missing == unpaired + anions
            or incomplete.unpaired > 0
            or not np.array_equal(incomplete.bonded, shape.bonded)
            or any(shape.numbers[i] == 6 and not shape.has_room_for_hydrogen(i) for i in atoms)
            or (charge is None and all(map(shape.is_acid_anion, atoms)))
        )

    def _open_cations(self, incomplete: LewisStructure) -> list[int]:
        """Return the atoms that the file marks as positive, and that lack a hydrogen for it."""
        atoms = [] if self._record.charges_unmarked else _open_atoms(incomplete)
        return [i for i in atoms if incomplete.mol.GetAtomWithIdx(i).GetFormalCharge() > 0]

    def _missing_hydrogens_error(self, incomplete: LewisStructure) -> RecordError:
        atoms, missing = _open_atoms(incomplete), _missing_hydrogens(incomplete)
        advice = "add them, with their coordinates"
        if cations := self._open_cations(incomplete):
            return RecordError(
                f"hydrogens are missing: its bonds and charges leave room for {missing} more, and "
                f"{self._shape.label(cations[0])} is marked as a cation but lacks its hydrogen; "
                f"{advice}"
            )
        if not (incomplete.numbers[atoms] == 6).any() and (incomplete.numbers == 1).any():
            what = "that atom" if incomplete.charge > 0 else "it"
            advice += f", or if {what} is an anion, give --charge {incomplete.charge - missing}"
        return RecordError(
            f"hydrogens are missing: its bonds and charges leave room for {missing} more, at "
            f"{self._shape.label(atoms[0])} for one; {advice}"
        )

    def _note_inferred(self, charge: int) -> None:
        if charge:
            self._reading.count("charge-assumed", self._record, case="inferred", charge=charge)


def _missing_hydrogens(structure: LewisStructure) -> int:
    return int(structure.mol.GetNumAtoms(onlyExplicit=False) - structure.mol.GetNumAtoms())


def _open_atoms(structure: LewisStructure) -> list[int]:
    return [atom.GetIdx() for atom in structure.mol.GetAtoms() if atom.GetTotalNumHs()]
