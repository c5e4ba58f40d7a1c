run: scan_files.run
data: data/imaging
shown: 3
commands:
  - ct ct/neutron_360.tif
  - ct ct/phan_trans.mat --flat ct/phan_blank.mat
  - ct ct/dendrite.mat
  - ct ct/tooth.h5
  - ct ct/htc2022_ta_sparse_example.mat
  - mri mri/cartesian_ksp.npy
  - mri mri/folded_brain.npz
  - mri mri/ismrmrd_grappa2.h5
  - mri mri/spiral.mat
  - ct ct/tooth.h5 --method fbp --centre 319.5
  - mri mri/folded_brain.npz --mask mri/folded_brain.npz:mask --sets 1
quick: {commands: [ct ct/phan_trans.mat]}
